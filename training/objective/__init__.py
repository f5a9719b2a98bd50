"""What every fit shares: the loss, the sums of errors, the offsets, and the schedule of the learning rate."""
