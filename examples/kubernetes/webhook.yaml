# For kube-apiserver's --audit-webhook-config-file. The two files lie beside this one.
apiVersion: v1
kind: Config
clusters:
  - name: sealtrail
    cluster:
      # The API server sends its token only over TLS, so this is a proxy in front of `sealtrail ingest`.
      server: https://audit.example.org/v1/trails/kubernetes/events
      certificate-authority: ca.crt
users:
  - name: api-server
    user:
      tokenFile: token
contexts:
  - name: audit
    context: { cluster: sealtrail, user: api-server }
current-context: audit
