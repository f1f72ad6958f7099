import { area } from "../shapes/rectangle";

const squareMetres: number = area({ width: 6, height: 7 });
console.log(`The area is ${squareMetres}.`);
