"""Which sums to ask for, and the index that they imply.

Nothing here sees a row, except the row maps in `contributions`. A mistake elsewhere costs accuracy, not privacy.
"""
