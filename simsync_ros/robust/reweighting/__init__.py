"""GNC and ADAPT, over any weighted least-squares solver."""
