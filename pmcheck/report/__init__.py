"""Tables and checks on finished results."""
