"""One file or folder for each command, which joins the parts. None imports another."""
