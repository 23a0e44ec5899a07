"""Counting the turns between TOAs whose phases are known only within a turn. Units are turns and days."""
