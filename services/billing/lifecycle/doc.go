// Package lifecycle holds the lifecycle simulation, which is all tests.
//
// It draws a seeded history from everything that an operator can do, and plays it on a real deployment whose clock
// it controls. After each step it checks that the path made no difference: every invoice with its adjustments, what
// is due and the credit left must be what the naive model makes of just the records now in effect. A history that
// fails is shrunk, and printed as a short story.
//
// A new operation is a function in operations. It does the same thing to the deployment and to the model.
package lifecycle
