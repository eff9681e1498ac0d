"""What a person runs: the studies, case files and the command line."""
