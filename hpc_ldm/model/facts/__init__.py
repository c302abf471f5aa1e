"""What plain statistics can tell of a problem. Each module takes arrays, and `DataStatistics` picks them."""
