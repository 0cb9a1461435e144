"""The only way from private rows to a number: cap each person, clip each row, add exactly, add noise."""
