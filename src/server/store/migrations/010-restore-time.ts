export const restoreTime = () => `
  alter table head add column restored bigint;
`;
