"""Arguments in, text out. Heavy imports wait until the arguments are parsed."""
