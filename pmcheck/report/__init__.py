"""Tables of finished results. Nothing here needs the model."""
