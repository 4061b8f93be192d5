"""`hpcpta study`: measures many mock arrays over a grid of settings."""
