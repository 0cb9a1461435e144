"""What a study would give, tried out on one table that holds every site's rows."""
