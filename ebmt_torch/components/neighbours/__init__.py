"""Each input's nearest examples, for the components that translate from them."""
