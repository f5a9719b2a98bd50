"""What `torchace spectra` computes from its files, and the tables and the plot that it writes."""
