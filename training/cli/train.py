"""`torchace train`. Its flags are the options of `TrainConfig`."""

from argparse import ArgumentParser, Namespace

from torchace.options.values import configured

from ..config import TrainConfig
from ..config_file import read_config
from .flags import command_line_options, option_named
from .train_help import option_help, train_help

SUMMARY = "fit a model to labelled structures"


def add_arguments(parser: ArgumentParser) -> None:
    parser.set_defaults(config_flags="")  # Every word is left to `run`.


def run(arguments: Namespace) -> None:
    if {"-h", "--help"} & set(arguments.rest):
        print(train_help())
        return
    for word in arguments.rest:
        if (flag := word.partition("=")[0]).startswith("--") and flag.endswith(".help"):
            print(option_help(option_named(flag.removeprefix("--").removesuffix(".help"))))
            return
    files, options = command_line_options(arguments.rest)
    if len(files) > 1:
        raise ValueError(f"expected at most one config file, but got {', '.join(files)}")
    config = configured(read_config(files[0]) if files else TrainConfig(), options)

    from ..run import train

    train(config)
