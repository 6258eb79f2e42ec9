"""Text, HTML, plots and graph drawings. Nothing here is imported until it is used."""
