"""The accelerated method: greedy starts, a local search by L-BFGS, and stream addition. See `method`."""
