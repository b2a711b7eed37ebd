experiment: null  # such as few_tracers; with a list, such as [qg,few_tracers], they take turns
filter: null  # neural, or the name of your own torch module in --config-dir
filter_options: {}
out: null  # the folder for the checkpoint, the weights and the curve; run the command again to resume
