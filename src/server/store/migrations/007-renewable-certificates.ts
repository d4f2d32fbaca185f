export const renewableCertificates = () => `
  alter table node_certificates add column renewable integer not null default 0;
`;
