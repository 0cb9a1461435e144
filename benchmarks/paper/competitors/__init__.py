"""The methods that the paper compares itself with. None of them uses steinlink's estimators."""
