"""Records on disk: the frozen ones of the challenges, and those that `lagtorch export` writes.

records.json         the settings that the records were made with, and a checksum of each file
seed0/record.npz     all that a run takes from one seed's truth
"""
