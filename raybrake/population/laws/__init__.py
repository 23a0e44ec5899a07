"""Laws for the torque's index. Each has the form of a user's model, so a copy of one is a start for another."""
