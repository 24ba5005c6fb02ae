// Package compat holds every build to two promises: what a release offered still works, and what it stored still
// opens. Each folder of releases/ is a baseline that one release wrote. CONTRIBUTING.md says how to add one.
package compat
