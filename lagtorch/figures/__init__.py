"""Figures and the report, drawn from stored results without torch.

`build.build_report` is the way in. `plan` decides which figures the results call for, and `gallery` draws those that
have changed. The figures are grouped by what they show: `scores`, the `flow` and its estimates, and `learning`.
"""
