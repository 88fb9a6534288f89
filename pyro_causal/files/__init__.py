"""Reading the graphs and problems that users write in files."""
