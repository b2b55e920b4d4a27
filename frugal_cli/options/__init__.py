"""Each command's options and help, declared once. Nothing here may import NumPy or Typer."""
