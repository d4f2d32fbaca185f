export const freedPlaces = () => `
  alter table transitions add column freed bigint;
`;
