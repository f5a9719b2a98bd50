"""One system of options for every command and its Python function.

An option is a field of a frozen dataclass that derives from `RecordsStated`. Its annotation says how it is read and
checked, and its entry in the docstring is its help. Messages name it as Python does, in backticks: `timestep`,
`overwrite=True` or `move="both"`. The command line shows those as flags.
"""
