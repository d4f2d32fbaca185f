export const FACTORY_PIN = '123456';
export const FACTORY_PUK = '12345678';
/** The same bytes on every model: a 3DES key before firmware 5.7, and AES-192 from then on. */
export const FACTORY_MANAGEMENT_KEY = Buffer.from('0102030405060708'.repeat(3), 'hex');
