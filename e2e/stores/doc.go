// Package stores loses and puts back the stores of a real server, and checks that it is billed right all the same.
package stores
