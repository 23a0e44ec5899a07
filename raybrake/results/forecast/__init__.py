"""What more timing would give."""
