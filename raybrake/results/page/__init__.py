"""What all reports are made of: tables, figures, prose and HTML."""
