"""From graph to graph. Every rewrite keeps the true posterior; `pipeline` has their order."""
