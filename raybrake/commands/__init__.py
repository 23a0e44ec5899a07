"""One file for each command, with the function that raybrake exports for it."""
