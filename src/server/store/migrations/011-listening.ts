export const listening = () => `
  alter table cards add column listening_until bigint;
`;
