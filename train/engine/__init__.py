"""What runs at every update: batches, the model's passes, the optimizers and saving."""
