"""Losses, gradients and Hessians, summed with weights or row by row."""
