"""The steppers: each way of moving the dislocations by one step."""
