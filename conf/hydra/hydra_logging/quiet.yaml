# The command reports on its jobs itself, and the launcher's lines would land in the previous job's log.
version: 1
root:
  level: WARNING
  handlers: []
disable_existing_loggers: false
