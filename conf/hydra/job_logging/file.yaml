# Each job's own log, with tracebacks. The terminal is served by lagtorch.experiments.progress.
version: 1
formatters:
  plain:
    format: "%(asctime)s %(levelname)s %(message)s"
handlers:
  file:
    class: logging.FileHandler
    formatter: plain
    filename: ${hydra.runtime.output_dir}/${hydra.job.name}.log
    encoding: utf-8
root:
  level: INFO
  handlers: [file]
disable_existing_loggers: false
