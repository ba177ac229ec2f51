"""Formulas such as "wage ~ np.log(age) + region", which the package formulaic evaluates."""
