"""A Selection as text, plots and a page. Plots need matplotlib."""
