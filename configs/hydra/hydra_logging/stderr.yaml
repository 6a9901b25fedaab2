# Hydra logs to stdout by default, where our results go.
version: 1
handlers:
  console:
    class: logging.StreamHandler
    stream: ext://sys.stderr
root:
  level: WARNING
  handlers: [console]
loggers:
  hydra:
    level: INFO
disable_existing_loggers: false
