"""Any smooth convex function as a datafit, for `skrank.minimize`."""
