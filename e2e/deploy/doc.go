// Package deploy checks the deployment files without a container engine: it
// validates them, and runs their command lines and settings as local processes.
package deploy
