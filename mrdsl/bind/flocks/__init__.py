"""Animals whose fates depend on each other through share(...): the social group is the unit of the likelihood."""
