"""What a model can estimate, whichever backend supplies the derivatives."""
