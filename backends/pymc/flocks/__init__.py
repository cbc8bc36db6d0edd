"""The Gibbs sampler for flocks that each have a pool."""
