# An agent on every node of a host cloud. Make its token first:
#   headroom tokens create nodes --role agent --cloud aws > token
#   kubectl create secret generic headroom-agent --from-file=token
apiVersion: v1
kind: ConfigMap
metadata: {name: headroom-agent}
data:
  agent.yaml: |
    cloud: aws
    account: acme
    collectors:
      - type: host
        measure:
          - {metric: cpu, resource: vcpu}
          - {metric: memory, resource: memory}
---
apiVersion: apps/v1
kind: DaemonSet
metadata: {name: headroom-agent}
spec:
  selector: {matchLabels: {app: headroom-agent}}
  template:
    metadata: {labels: {app: headroom-agent}}
    spec:
      enableServiceLinks: false
      automountServiceAccountToken: false
      containers:
        - name: agent
          image: headroom
          args: [agent, --config, /etc/headroom/agent.yaml, --state, /var/lib/headroom]
          env:
            - {name: HEADROOM_NATS, value: "nats://nats:4222"}
            - {name: HEADROOM_NAME, valueFrom: {fieldRef: {fieldPath: spec.nodeName}}}
            - {name: HEADROOM_TOKEN, valueFrom: {secretKeyRef: {name: headroom-agent, key: token}}}
          resources: {requests: {cpu: 20m, memory: 64Mi}, limits: {memory: 256Mi}}
          # Root, with no capabilities, because the kubelet makes the spool's directory as root.
          securityContext: {runAsUser: 0, allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
          volumeMounts:
            - {name: config, mountPath: /etc/headroom, readOnly: true}
            - {name: state, mountPath: /var/lib/headroom}
      volumes:
        - {name: config, configMap: {name: headroom-agent}}
        - {name: state, hostPath: {path: /var/lib/headroom-agent, type: DirectoryOrCreate}}
