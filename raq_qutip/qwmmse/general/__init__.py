"""The general search: fair objectives, antenna limits and distortion. See `method`."""
