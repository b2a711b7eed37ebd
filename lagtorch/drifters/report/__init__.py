"""The report on a user's own tracks: `page` makes it from the `charts` of the field and the `plots` of skill."""
