"""A linear model whose modes are carried by its mean flow, learned from tracks by penalised likelihood."""
