"""The plugins that ship with iqcore. They use only its public names."""
