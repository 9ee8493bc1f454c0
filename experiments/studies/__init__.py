"""Studies from the fields that torchshot serves, each raced against an expert's script."""
