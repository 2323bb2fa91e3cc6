"""Files in, a `Table` or `Links` out. Nothing here knows what an area or a total is."""
