"""Reading real tracks, from a user's files to cleaned fixes. A fix is one position of one drifter at one time.

`read.read_fixes` takes every input through four steps, each with its own folder:

1. `formats` turns a file of any format into one table, with a row for each fix.
2. `columns` finds which columns hold the id, the time, the position and any quality flags.
3. `values` turns their cells into seconds, and into degrees or metres.
4. `cleaning` drops the fixes that say nothing about the flow, and counts them by reason.

What a file leaves open is settled by `options.ReadOptions`. Without a setting, the reader either makes a note of what
it chose, or refuses the file and names the setting.
"""
