// Package e2e tests the built binary from outside. It is a module of its own
// so that the clients it drives stay out of the product's dependencies.
package e2e
