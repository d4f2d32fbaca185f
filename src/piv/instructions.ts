/** The PIV applet's instructions. Those from F6 up are Yubico's own. */
export const INS = {
  verify: 0x20,
  changeReference: 0x24,
  resetRetryCounter: 0x2c,
  generateKey: 0x47,
  generalAuthenticate: 0x87,
  select: 0xa4,
  getResponse: 0xc0,
  getData: 0xcb,
  putData: 0xdb,
  moveKey: 0xf6,
  getMetadata: 0xf7,
  getSerial: 0xf8,
  attest: 0xf9,
  setRetries: 0xfa,
  reset: 0xfb,
  getVersion: 0xfd,
  importKey: 0xfe,
  setManagementKey: 0xff,
} as const;

export const OTP_GET_SERIAL = { ins: 0x01, p1: 0x10 } as const;
export const MANAGEMENT_GET_INFO = { ins: 0x1d } as const;

export const APPLETS = {
  piv: Buffer.from('a000000308000010000100', 'hex'),
  otp: Buffer.from('a0000005272001', 'hex'),
  management: Buffer.from('a000000527471117', 'hex'),
} as const;

/** How commands name the three secrets, where others name a slot. */
export const REFERENCES = { pin: 0x80, puk: 0x81, managementKey: 0x9b } as const;

/** The fields of GENERAL AUTHENTICATE, which all lie inside `template`. */
export const AUTH = { template: 0x7c, witness: 0x80, challenge: 0x81, response: 0x82, peer: 0x85 } as const;

export const GENERATE = {
  request: 0xac,
  algorithm: 0x80,
  pinPolicy: 0xaa,
  touchPolicy: 0xab,
  reply: 0x7f49,
} as const;

export const PUBLIC_KEY = { modulus: 0x81, exponent: 0x82, point: 0x86 } as const;
export const METADATA = { algorithm: 1, policy: 2, origin: 3, publicKey: 4, isDefault: 5, tries: 6 } as const;
export const DATA = { id: 0x5c, contents: 0x53 } as const;

export const DEVICE_INFO = {
  serial: 0x02,
  formFactor: 0x04,
  firmware: 0x05,
  fipsCapable: 0x14,
  fipsApproved: 0x15,
  pinComplexity: 0x16,
} as const;

/** PIV's bit in the two FIPS fields of the device information. */
export const FIPS_PIV = 0x02;
